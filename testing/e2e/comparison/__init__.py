"""Rota against etcd. `cases` says what is compared, `systems` runs it, and `report` writes it up."""
