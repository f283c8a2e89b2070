"""Text tables as people save them. Regular rows are read all at once, and odd ones tidied one by one."""
