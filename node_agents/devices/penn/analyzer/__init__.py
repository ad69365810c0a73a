"""The four-channel neural signal analyzer."""
