"""One file or folder for each format of a fit. `../load.py` lists them."""
