//! The scheduler that the daemon and the simulator both drive: the one account of a core's time.
//!
//! Its driver tells it the time and which steps have begun and ended. It says where the alarm belongs,
//! who must be cut off, and when to ask again. `docs/algorithm.md` has the rules and why they are enough.
//! Subtracting one time from another stops at zero, so what can be negative is an `i64`.
//! Once it is made it never allocates, and only a decision costs more than a few passes over the sets.

#![expect(missing_docs, reason = "names say the rest")]

mod account;
mod admission;
mod budget;
mod checkpoint;
mod checks;
mod costs;
mod idle;
mod jobs;
mod ledger;
mod paper;
mod placement;
mod police;
mod projection;
mod queue;
mod table;
mod turns;
mod verdict;

use std::collections::VecDeque;
use std::sync::Arc;

use account::Slot;
pub use account::{Holder, Rank};
use budget::Budget;
use costs::Costs;
use jobs::Cursor;
pub use jobs::{Job, Usage};
use ledger::Ledger;
pub use paper::SetStatus;
pub use placement::Level;
use projection::Projection;
pub use queue::{MAX_QUEUED, Waiting};
use table::Table;
pub use turns::Turns;
pub use verdict::{Admission, Ask, CounterOffer, Promise, Quote, Reason, Rejection};

use crate::plan::Plan;
use crate::time::{Instant, Nanos};

pub const DEFAULT_EFFORT: u64 = 20_000_000;

#[derive(Debug, Default)]
pub struct Scheduler {
    plan: Arc<Plan>,
    costs: Costs,
    hyperperiod: Option<Nanos>,
    /// Whether steps are told apart from our own work around them. In a simulation they are not.
    is_live: bool,
    /// The rows that an admission may visit. Beyond them it goes by a safe bound, and may reject what fits.
    pub effort: u64,

    now: Instant,
    /// All who can be entitled to the core, from the highest priority down.
    slots: Vec<Slot>,
    /// When the last of our own work ends.
    own_work: Instant,
    table: Table,
    /// By set.
    cursors: Vec<Cursor>,
    /// What turns have been given beyond their own time, since there was last no turn.
    given_to_turns: Nanos,

    queue: VecDeque<Waiting>,
    alarm_level: Level,
    request_level: Level,
    /// The bucket: what requests, loans and delays may still take of the time that was promised.
    tokens: i64,
    /// The least that it has held since the last demotion. Jobs have left the rest.
    fewest_tokens: i64,
    /// What has spilt over it while jobs have kept the core. A check that is already set counts on that.
    spilt: i64,
    ledger: Ledger,
    /// Busy time that no job or turn has paid for, and the ledger has yet to be told of.
    unbilled: i64,

    projection: Projection,
    slacks: Vec<checks::Slack>,
}

impl Scheduler {
    /// The state at the first release, for a driver in which a job is plain work as long as its budget.
    pub fn new(plan: Arc<Plan>) -> Self {
        Self::with(plan, false)
    }

    /// The same for one that runs real steps, says when each begins, and cuts off those that it is told to.
    pub fn live(plan: Arc<Plan>) -> Self {
        Self::with(plan, true)
    }

    fn with(plan: Arc<Plan>, is_live: bool) -> Self {
        let (costs, table) = (Costs::new(&plan), Table::new(&plan));
        let mut scheduler = Self {
            costs,
            hyperperiod: plan.hyperperiod(),
            is_live,
            effort: DEFAULT_EFFORT,
            slots: Slot::all(&plan),
            cursors: vec![Cursor::default(); plan.sets().len()],
            queue: VecDeque::with_capacity(MAX_QUEUED),
            tokens: costs.bucket,
            ledger: Ledger::new(plan.allowance()),
            projection: Projection::new(&table),
            slacks: vec![Default::default(); plan.sets().len()],
            table,
            plan,
            ..Self::default()
        };
        scheduler.restart_at(Instant::START);
        scheduler.place_requests();
        scheduler
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    /// What is left of the kernel's budget for alarms and loans, if it limits them.
    pub fn allowance_left(&self) -> Option<Nanos> {
        self.ledger.allowance.map(|_| self.ledger.left())
    }

    /// In a simulation all of a `budget` is its step's, and counts from the moment that it is entitled.
    fn as_driven(&self, budget: Budget) -> Budget {
        let plain = || Budget::new(budget.charge(), budget.charge(), false);
        if self.is_live { budget } else { Budget { began: Instant::START, ..plain() } }
    }
}
