//! The planner's bandwidth, against what a cluster moves.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use rota_core::{Grant, codec};
use rota_dbqs::Call as Storage;
use rota_node::Call;
use rota_plan::{Churn, Deployment};

use crate::stage::{Stage, steady};

const NODES: usize = 12;
const CHUNKS: u64 = 600;
const CHUNK_BYTES: usize = 64 << 10;
const LIFETIME: Duration = Duration::from_mins(2);

#[test]
fn a_cluster_that_replaces_every_node_moves_what_the_planner_says_within_a_quarter() {
    let mut stage = Stage::with(NODES, steady());
    for chunk in 0..CHUNKS {
        stage
            .call(Call::Dbqs(Storage::PutChunk(rota_dbqs::Chunk::new(
                chunk.to_be_bytes().repeat(CHUNK_BYTES / 8).into(),
            ))))
            .unwrap();
    }
    stage.wait();
    let (moved, began) = (Rc::new(Cell::new(0)), stage.world.now());
    stage.world.filter({
        let moved = moved.clone();
        move |_, _, envelope| {
            moved.update(|bytes| bytes + codec::size(envelope));
            true
        }
    });
    for leaver in 0..NODES {
        let pause = LIFETIME / (2 * NODES as u32);
        stage.world.admit();
        stage.world.run_for(pause).unwrap();
        stage.submit(Grant::Revoke { key: stage.world.member(leaver).key });
        stage.world.run_for(pause).unwrap();
    }
    let (config, lifetime) = (stage.config(), stage.world.now() - began);
    assert!(config.size() == NODES && config.body().handovers.is_empty());

    let churn = Churn { evict_after: lifetime, lifetime, availability: 1.0 };
    let plan = Deployment {
        nodes: NODES as u64,
        data_bytes: CHUNKS * CHUNK_BYTES as u64,
        churn,
        unavailability: 1e-4,
    };
    let kbps = moved.get() as f64 * 8.0 / 1000.0 / lifetime.as_secs_f64() / NODES as f64;
    let ratio = plan.bandwidth_kbps(config.settings().group().size() as f64) / kbps;
    println!("{kbps:.0} kbps a node; the planner says {ratio:.2} times that");
    assert!((0.75..=1.25).contains(&ratio));
}
