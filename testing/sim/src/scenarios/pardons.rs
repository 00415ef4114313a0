//! A lenient authority. A liar that stayed suspended would leave the rest of its run without one,
//! wherever there is a spare.

use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rota_core::fixtures;
use rota_node::Call;

use crate::{Host, World};

/// Has `admin` submit a pardon for most of the suspended members. Nobody waits for the answers.
pub(super) fn pardon_most(world: &mut World, admin: Host, rng: &mut ChaCha8Rng) {
    let Some(config) = world.latest().cloned() else { return };
    for (key, _) in config.header().suspensions().iter() {
        if let Some(host) = world.host_of(key).filter(|_| rng.random_bool(0.7)) {
            let pardon = fixtures::pardon(&world.genesis, host, config.epoch());
            world.begin(admin, Call::Submit(Box::new(pardon)), Duration::from_secs(2));
        }
    }
}
