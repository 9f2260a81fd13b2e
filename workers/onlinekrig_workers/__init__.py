"""All of onlinekrig that runs on dask or talks to it. Its public names are in `onlinekrig`."""
