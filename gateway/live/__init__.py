"""The live view: samples, features and events for whoever subscribes."""
