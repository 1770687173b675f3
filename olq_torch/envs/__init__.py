"""Gymnasium environments, their models, and the indexing of finite spaces."""
