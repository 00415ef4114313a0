//! The services that every node runs.

use rota_dbft::Services;

/// The key-value service and the file system. A program that embeds a node adds its own to these.
pub fn bundled_services() -> Services {
    Services::default()
}
