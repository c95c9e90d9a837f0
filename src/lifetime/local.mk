# Regions, object pools and epoch reclamation.
