# Statistics, the profile and the leak report.
