"""What goes on the wire: topic names, sample packets and the JSON that subscribers see."""
