"""All of ZeroMQ: keys, sockets and the loop that drives a state machine."""
