//! What is known before the first release: the costs, the levels and how much slack those begin with.

/// In microseconds.
pub type Time = i64;

/// The most that a round takes in which the supervisor only checks, and perhaps cuts steps off.
pub const CHECK: Time = 30;
/// The most that a round takes in which it also decides on a request.
pub const DECISION: Time = 60;
/// How much shorter than its bound a round can be. A step then seems to have that much left.
pub const QUANTUM: Time = 10;
/// What it takes to move the rest of a run to a spare thread.
pub const MOVE: Time = 20;
/// A run is checked at this interval, which keeps its checks to a fifth of its time.
pub const INTERVAL: Time = 4 * CHECK;
/// An alarm is moved only for so long that the check which moves it back costs a tenth of that.
pub const LEAST_STAY: Time = 10 * CHECK;
/// How long a hang that hurts nobody else may go on, unless its period is longer.
pub const PATIENCE: Time = 2_000;
/// One microsecond in so many is left for requests, of which so many may come at once.
pub const REQUESTS_SHARE: Time = 64;
pub const BURST: Time = 4;
/// The kernel limits real-time work in each stretch of this length.
pub const WINDOW: Time = 40_000;

/// Each can be taken out, to show that it is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    HeldOnceBegun,
    PrepaidCheck,
    PreemptorsCheck,
    EveryStep,
    StrayRound,
    BoughtRound,
    Quantum,
    Floor,
    Reserve,
    CpuClock,
    LateCheck,
    LeastSlack,
    UnguardedFault,
    Permit,
    Bucket,
    Tenth,
    OldWindow,
    LateTurn,
    KernelBudget,
    RequestsBudget,
    Cushion,
    Merge,
}

/// A reserved alarm, a task, or a run of tasks that share a thread.
#[derive(Clone, Debug)]
pub struct Level {
    /// Or the least time between arrivals.
    pub period: Time,
    pub deadline: Time,
    /// One for each of its steps, with what it takes to dispatch that.
    pub wcets: Vec<Time>,
}

#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// From the highest priority down.
    pub levels: Vec<Level>,
    /// So many of the first are reserved alarms, and so many are above an alarm that is on top.
    pub reserved: usize,
    pub shielded: usize,
    /// The latency tolerance.
    pub latency: Time,
    /// The real-time work that the kernel allows in a window, if it sets a limit.
    pub kernel_budget: Option<Time>,
    /// Each level's slack when all are released together. No busy period begins with less.
    pub least: Vec<Time>,
    pub without: Option<Rule>,
}

impl Plan {
    pub fn has(&self, rule: Rule) -> bool {
        self.without != Some(rule)
    }

    /// That `length` under this `rule`, and nothing without it.
    pub fn by(&self, rule: Rule, length: Time) -> Time {
        if self.has(rule) { length } else { 0 }
    }

    /// What one delay can cost: itself, a check for the step that it hits, and one for the step that the
    /// timer was set for.
    pub fn delay(&self) -> Time {
        if self.latency == 0 { 0 } else { self.latency + 2 * CHECK }
    }

    /// Nobody takes this slack, so that a delay makes nobody late even after a sleeper has had the reserve.
    pub fn floor(&self) -> Time {
        self.by(Rule::Floor, self.delay())
    }

    /// Only a step that has not had its CPU time takes slack from here down to the floor.
    pub fn reserve(&self) -> Time {
        self.floor() + self.by(Rule::Reserve, self.delay())
    }

    /// A level's busy period may begin in a round that it has not paid for. If its last job has hung, the check
    /// that cuts that off may fall in the busy period too.
    pub fn stray(&self) -> Time {
        self.by(Rule::StrayRound, DECISION + stretch(CHECK))
    }

    /// What a loan or an alarm leaves: the reserve, and the round that ends it.
    pub fn kept(&self) -> Time {
        self.reserve() + self.by(Rule::BoughtRound, DECISION)
    }

    /// What requests and doubts may take, at once, while an alarm is queued.
    pub fn bucket(&self) -> Time {
        self.reserve() + BURST * DECISION
    }
}

/// How long `work` takes beside the requests' share of the core.
pub fn stretch(work: Time) -> Time {
    (work * REQUESTS_SHARE + REQUESTS_SHARE - 2) / (REQUESTS_SHARE - 1)
}
