//! What a program that embeds Rota adds to its nodes.

use rota_dbft::Services;

use crate::runtime::ConfigCalls;

/// All that a [`Builder`](crate::Builder) has gathered, on its way to a node.
#[derive(Debug)]
pub struct Program {
    pub services: Services,
    pub config_calls: ConfigCalls,
}
