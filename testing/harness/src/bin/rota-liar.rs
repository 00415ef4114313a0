//! `rota-liar DIR ADDRESS CLUSTER_ID` takes a stopped node's place and lies to every client, for the
//! end-to-end tests. When its standard input ends, it prints how many replies it has spoiled.

use std::error::Error;
use std::io;

use rota_harness::Liar;

fn main() -> Result<(), Box<dyn Error>> {
    let [_, dir, address, cluster] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: rota-liar DIR ADDRESS CLUSTER_ID".into());
    };
    let liar = Liar::on(dir.as_ref(), address, cluster.parse()?);
    io::copy(&mut io::stdin(), &mut io::sink())?;
    println!("{}", liar.stop());
    Ok(())
}
