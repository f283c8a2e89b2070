"""Files of named arrays: npz, HDF5 and MATLAB. Each lists its columns, and one rule picks the events."""
