"""Design files, logs, saved estimators and exported gains."""
