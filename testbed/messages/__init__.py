"""What the controller and the nodes say to each other, and the sockets that carry it."""
