"""The stages of a study, and the graph of what each depends on. Nothing here touches a file."""
