"""Takes each file from the spool to a flow, and sees to what follows."""
