//! What our own work and the kernel's latency take, worked out once for a plan.

use crate::plan::Plan;
use crate::time::{Nanos, Share};

/// On the paper's machine all of these are nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Costs {
    /// The share of the core that goes to load above the tasks, or to a fast time base.
    pub headroom: Share,
    /// The longest that the kernel is expected to keep the core at a time: half the margin.
    pub latency: Nanos,
    /// As much of that as every task has the slack for.
    pub tolerance: Nanos,
    /// The spins of `wake-ahead`, which come before the releases that pay for them.
    pub spin: Nanos,
    /// One wait for the lock, which the analysis allows each busy period.
    pub lock_wait: Nanos,
    /// Passing the core to another thread.
    pub switch: Nanos,
    /// The most of a step's CPU time, beyond a switch, that is put down to interrupts.
    pub interrupts: Nanos,
    /// Raising an alarm above the tasks, and lowering it again.
    pub promotion: Nanos,
    /// What a step at fault leaves of the slack, for the looks at others that are at fault too.
    pub cuts: Nanos,
    /// The least slack that is worth a promotion.
    pub least_loan: Nanos,
    /// Whether every job has the slack for a request to be served above it.
    pub serves_requests_on_top: bool,
    /// What nobody may have of a set's slack: not even a job that lost time to the kernel.
    pub kept: Nanos,
    /// What a loan leaves of it: one and a half tolerances, and one request, as well.
    pub floor: Nanos,
    /// What alarms leave: the floor, the credit, and the time to lower them.
    pub reserve: Nanos,
}

impl Costs {
    pub fn new(plan: &Plan) -> Self {
        let (machine, tolerance, spin) = (plan.machine(), plan.latency_tolerance(), plan.spin());
        let (overhead, request_cost) = (machine.job_overhead, machine.request());
        let promotion = overhead * 3;
        let serves_requests_on_top = request_cost + tolerance * 2 <= plan.least_unshielded_slack();
        let request = request_cost * u64::from(serves_requests_on_top);
        let kept = machine.lock_wait() + spin + plan.strays();
        Self {
            headroom: machine.pace().rest(),
            latency: machine.margin / 2,
            tolerance,
            spin,
            lock_wait: machine.lock_wait(),
            switch: machine.switch(),
            interrupts: overhead,
            promotion,
            cuts: overhead * 3,
            least_loan: request_cost.max(machine.margin / 8),
            serves_requests_on_top,
            kept,
            floor: kept + tolerance * 3 / 2 + request,
            reserve: machine.margin * 5 / 4 + spin + plan.strays() + request + promotion,
        }
    }

    /// How long `cpu_time` takes beside the load from above.
    #[inline]
    pub fn stretch(&self, cpu_time: Nanos) -> Nanos {
        self.headroom.rest().stretch(cpu_time)
    }

    /// The most that a step can lose through no fault of its own, beyond the headroom.
    pub fn excuse(&self) -> Nanos {
        self.latency + self.lock_wait
    }

    /// What alarms leave of a set whose first job has this `slack`. It never needs more than that.
    pub fn reserve_beside(&self, slack: Nanos) -> Nanos {
        self.reserve.min(slack + self.promotion / 2)
    }

    /// The slack that a promotion needs, if the core is idle for `gap` anyway.
    pub fn worth_promoting(&self, gap: Nanos) -> Nanos {
        (gap + self.least_loan).max(Nanos(1))
    }
}
