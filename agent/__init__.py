"""The program that holds one shard and optimises with its neighbours."""
