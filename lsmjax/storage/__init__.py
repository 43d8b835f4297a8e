"""Files and pickles that still open after the code has been rearranged.

A result, a table or a model comes in. It goes out as a file that holds data only, or as a pickle.
Neither names the path of a class: each object is stored as a record, which is a permanent tag and
some named fields.

Read `record.py` first. Then:

- `schema/` lists the record of every stored class.
- `tree.py` turns an object into JSON and arrays, and `values.py` does the same for plain Python,
  NumPy and pandas values.
- `archive.py` writes those to a zip file, and reads them back.
- `pickling.py` makes the stored classes pickle as records.
- `old_names.py` and `format0.py` open the earliest pickles, which do name paths and attributes.
"""
