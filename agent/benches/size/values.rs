//! Many callers that put values of 1 MB.

use rota_client::kv::{Keyspace, Retention};
use rota_harness::measure::at_least;

use crate::endpoint::Endpoint;
use crate::keys::key;
use crate::stage::{Stage, judge, noise};

const KEYSPACE: &str = "values";
const VALUE_BYTES: usize = 1_000_000;
const CALLERS: usize = 32;
const FEW_CALLERS: usize = 4;
const PUTS: usize = 960;
/// They are written over and over, which keeps the disks from filling.
const KEYS: usize = 64;

/// What the callers put through.
#[derive(Clone, Copy, Debug)]
enum Route {
    OneGateway,
    /// Each has a profile and connections of its own.
    OwnClients,
}

/// Connects the callers. The job returns the puts a second.
fn prepare(stage: &Stage, route: Route, callers: usize, puts: usize) -> impl FnOnce() -> f64 {
    let gateway = Endpoint::gateway(stage, KEYSPACE);
    let connect = async |caller| {
        let keyspace = stage.cluster.client_as(&format!("caller-{caller}")).keyspace(KEYSPACE);
        keyspace.revision().await.unwrap();
        keyspace
    };
    let own: Vec<Keyspace> = match route {
        Route::OneGateway => Vec::new(),
        Route::OwnClients => (0..callers).map(|caller| stage.block_on(connect(caller))).collect(),
    };
    move || {
        let caller = async |caller: usize| {
            for number in (caller..puts).step_by(callers) {
                let (key, value) = (key(number % KEYS), noise(number, VALUE_BYTES));
                match route {
                    Route::OneGateway => gateway.first().put(key, value).await.unwrap(),
                    Route::OwnClients => drop(own[caller].put(key, value).await.unwrap()),
                }
            }
        };
        let rate = puts as f64 / stage.drive(callers, callers, caller);
        println!("{puts} puts of 1 MB by {callers} callers, {route:?}: {rate:.1} a second");
        rate
    }
}

pub fn run(stage: &Stage) -> bool {
    (0..CALLERS).for_each(|n| drop(stage.cluster.add_client(&format!("caller-{n}"), "writer")));
    // The history reaches its full length, so that every put also has an old one to drop.
    let shorten =
        async { stage.cluster.client().keyspace(KEYSPACE).retain(Retention::OF_VERSION_1).await };
    stage.block_on(shorten).unwrap();
    stage.alone(prepare(stage, Route::OneGateway, FEW_CALLERS, PUTS / 10));
    let verdicts = [Route::OneGateway, Route::OwnClients].map(|route| {
        let (few, _) = stage.alone(prepare(stage, route, FEW_CALLERS, PUTS / 2));
        let [(_, small), (many, large)] =
            [PUTS / 10, PUTS].map(|puts| stage.alone(prepare(stage, route, CALLERS, puts)));
        let (_, harm) =
            stage.beside_bystanders(KEYSPACE, large, prepare(stage, route, CALLERS, PUTS));
        judge(&format!("puts of 1 MB, {route:?}"), [small, large], &harm)
            & at_least("  32 callers' throughput, over 4 callers'", many / few, 0.8)
    });
    verdicts == [true; 2]
}
