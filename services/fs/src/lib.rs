//! Rota's file system service.

pub use rota_dbft::fs::*;
