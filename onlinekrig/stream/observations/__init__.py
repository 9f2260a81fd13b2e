"""What a reading says about the field. Each kind of reading is one class."""
