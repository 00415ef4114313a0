//! What a node lends to its executors, which share one forest and one disk.

use rota_core::Disk;

use crate::command_ids::CommandIds;
use crate::geometry::Geometry;
use crate::service::Services;
use crate::state::Forest;

/// What execution needs besides its own state.
#[derive(Clone, Copy)]
pub(crate) struct ExecContext<'a> {
    pub services: &'a Services,
    pub geometry: Geometry,
    pub forest: &'a Forest,
    pub disk: &'a Disk,
    pub command_ids: &'a CommandIds,
}

/// Where checkpoints are written.
pub(crate) struct CheckpointContext<'a> {
    pub geometry: Geometry,
    pub forest: &'a mut Forest,
    pub disk: &'a mut Disk,
}
