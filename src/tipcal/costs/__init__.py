"""The paper's analysis of cost."""
