"""`python -m flexcosim`."""

from flexcosim.sims.cli.app import app

if __name__ == "__main__":
    app(prog_name="flexcosim")
