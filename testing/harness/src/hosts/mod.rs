//! Nodes on hosts of their own. [`lab`] makes the hosts, [`chaos`] brings on faults, and [`history`]
//! checks what clients saw meanwhile.

pub mod chaos;
pub mod history;
pub mod lab;
