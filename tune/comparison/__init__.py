"""Methods × tasks × seeds under equal conditions, and the tables that compare them.

grid → plan → jobs → workers → stored records → statistics → tables and report
"""
