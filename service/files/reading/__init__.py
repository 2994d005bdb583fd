"""A log as people save it, step by step: `source` gives bytes; `text`, `records` and `workbook` give rows;
`table` finds the header and `layout` assigns its columns; `times` and `readings` read the cells;
`order` sorts; and `log` joins the steps.
"""
