"""Layer 2: functions that validate arrays and run the steps in compiled chunks."""
