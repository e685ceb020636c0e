"""`lsrd import-frr`: statements reads frr.conf, access_lists and translation say what each line becomes."""
