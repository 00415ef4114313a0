//! The services that every node runs.

use rota_dbft::Services;

/// The key-value service and the file system. A program that embeds a node adds its own to these.
pub fn bundled_services() -> Services {
    let mut services = Services::default();
    services.add(rota_kv::SERVICE, rota_kv::KeyValueService);
    services.add(rota_fs::SERVICE, rota_fs::FileSystem);
    services
}
