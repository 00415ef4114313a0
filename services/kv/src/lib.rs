//! Rota's key-value service, with etcd's model.

pub use rota_dbft::kv::*;
