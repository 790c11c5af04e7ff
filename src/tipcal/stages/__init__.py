"""The stages: functions from records and settings to one record. They know no paths."""
