"""The LDP wire format. Decoders report what is wrong; sessions decide what to do about it."""
