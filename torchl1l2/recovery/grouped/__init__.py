"""`joint` and `groups`, which change what counts as one entry. Start reading at `driver.py`."""
