from experiments import reporting
from experiments.soundness import main

if __name__ == "__main__":
    reporting.run(main)
