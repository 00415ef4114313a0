//! The honest seats, the messages between them, and the client. The faulty seat has no state.

pub const HONEST: usize = 3;

/// A set of honest seats, with one bit for each.
pub type Seats = u8;

/// A Merkle root of nonces, by when its newest nonce was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Root {
    /// Before the next Config was signed.
    Early,
    /// After the next Config was signed.
    Late,
}

/// How far a seat has come with the epoch's last log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Log {
    #[default]
    Open,
    /// The seat has executed the log, but a crash would undo that.
    Executed,
    /// The seat executes the log again as it restarts, before it answers anyone.
    Durable,
}

/// One question to the committee, whether the epoch is still open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Round {
    /// The newest of the roots that wait for this round.
    pub root: Root,
    /// The seats whose `Open` has arrived.
    pub heard: Seats,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Seat {
    pub log: Log,
    /// The newest of the roots that wait for the next round.
    pub arrived: Option<Root>,
    pub round: Option<Round>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    pub seats: [Seat; HONEST],
    /// For each seat, those that have sent it an `Open` with the id of its latest round.
    pub sent_open: [Seats; HONEST],
    /// The seats that have sent `Concluded` to everyone.
    pub sent_concluded: Seats,
    pub is_config_signed: bool,
    /// The newest root that an honest seat has signed.
    pub granted: Option<Root>,
    /// Whether a lease's term has passed since the next Config was signed.
    pub is_term_over: bool,
    /// Whether a client believes that it holds a lease for the old epoch.
    pub is_client_leased: bool,
}
