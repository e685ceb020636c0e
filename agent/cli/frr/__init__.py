"""`lsrd import-frr`. `statements` reads frr.conf, the rules say what each line becomes, `translation` applies them."""
