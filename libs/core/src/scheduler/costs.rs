//! What our own work and the kernel's latency can take, and so what each taker of slack must leave.
//!
//! These are bounds, worked out once for a plan. On the paper's machine all of them are nothing.

use crate::demand::signed;
use crate::model::REQUESTS_SHARE;
use crate::plan::{KERNEL_CUSHION, KERNEL_WINDOW, Plan};
use crate::time::{Nanos, Share};

/// The bucket holds two requests, because a client within its share may send two alarms back to back.
const BURST: u64 = 2;

/// Without priorities, the thread that is entitled to the core may be kept from it for this long.
const BEST_EFFORT_GRACE: Nanos = Nanos::millis(100);

/// What must be left of each set's slack, in the bucket and of the kernel's budget.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Keep {
    pub slack: i64,
    pub tokens: i64,
    pub allowance: i64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Costs {
    /// The share of the time base that is ours.
    pub pace: Share,
    /// The share of the time that flows into the bucket. Where requests are free, none need.
    pub refill: Share,
    pub tolerance: Nanos,
    pub spin: Nanos,
    /// How far any step may pass its limit.
    pub grace: Nanos,
    pub quantum: Nanos,
    pub check: Nanos,
    /// A check that also cuts a step off or demotes an alarm, and then dispatches what comes next.
    pub cut: Nanos,
    pub promotion: Nanos,
    /// The shortest stay on top that is worth a promotion: one that leaves the alarm a `cut`'s worth of it.
    pub least_stay: Nanos,
    /// What a throttled alarm waits for: so much that lowering and raising it take a tenth.
    pub least_resumption: Nanos,
    /// Whether every set below the punctual ones begins with the slack for a request.
    pub serves_requests_on_top: bool,

    /// Nobody takes this, so that a delay makes nobody late even after a sleeper has had the reserve.
    pub floor: Keep,
    /// Only a step that is out of time and has not had its CPU time goes below this.
    pub reserve: Keep,
    /// A check that waits for a set that has strayed may take the kernel's budget further than a loan.
    pub for_wait: Keep,
    pub for_request: Keep,
    /// The slack that an alarm on top leaves: that, and the cut that ends its stay.
    pub for_alarm: i64,
    /// A full bucket, and the least that a promise includes: the reserve, and its request once read.
    pub bucket: i64,
    pub least_bucket: i64,
    /// A promise also includes a spin and a turn of each reserved alarm, since those may come late.
    pub out_of_step: Nanos,
}

impl Costs {
    pub fn new(plan: &Plan) -> Self {
        let (machine, tolerance) = (plan.machine(), plan.latency_tolerance());
        let (check, cut, request) = (machine.check(), machine.job_overhead, machine.request());
        // Each taker may go so far past the kernel's allowance. That stops no step that is in doubt.
        let keep = |slack, tokens, overdraft| Keep {
            slack: signed(slack),
            tokens: signed(tokens),
            allowance: -signed(overdraft),
        };

        // A delay takes its own length, and the check that finds the step which it hit unfinished.
        let (delay, longest_delay) = (tolerance + check, machine.margin / 2 + check);
        // A lower thread that a job finds in the lock may go on to summon a check.
        let reserve = plan.blocking() + check + tolerance + delay;
        // The least slack is what is left after the blocking.
        let serves_requests_on_top = tolerance + delay + request <= plan.least_unshielded_slack();
        // A request on top takes the place of the lower thread that a job could find in the lock.
        let with_request = if serves_requests_on_top {
            reserve + request - machine.lock_wait() - check
        } else {
            reserve
        };
        // A check that can come a margin late serves several short jobs, and so costs less than they pay.
        let for_checks = longest_delay + machine.margin;
        Self {
            pace: machine.pace(),
            refill: if check.is_zero() { Share::NONE } else { REQUESTS_SHARE },
            tolerance,
            spin: plan.spin(),
            grace: if plan.is_best_effort() { BEST_EFFORT_GRACE } else { Nanos::ZERO },
            quantum: machine.quantum(),
            check,
            cut,
            promotion: machine.promotion(),
            least_stay: (machine.promotion() + cut).max(Nanos(1)),
            least_resumption: (machine.promotion() * 10).max(Nanos(1)),
            serves_requests_on_top,
            floor: keep(plan.spin() + tolerance, Nanos::ZERO, KERNEL_WINDOW),
            reserve: keep(reserve, longest_delay, KERNEL_CUSHION / 2),
            for_wait: keep(reserve, longest_delay, KERNEL_CUSHION / 4 * 3),
            for_request: keep(with_request, for_checks + request, KERNEL_CUSHION / 4),
            for_alarm: signed(with_request + cut),
            bucket: signed(for_checks + request * BURST),
            least_bucket: signed(longest_delay + request - cut),
            out_of_step: plan.spin() + plan.sporadic().iter().map(|load| load.work).sum(),
        }
    }
}
