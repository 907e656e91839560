//! The thread of one named alarm, or of all synthetic loads. Each has its own, so that one that
//! never returns holds up no other.

use super::Core;
use super::body::{Body, Call};
use super::record::HandlerId;

pub struct Handler {
    pub id: HandlerId,
    pub seat: usize,
    pub body: Body,
}

impl Handler {
    /// Never returns: once the executive has stopped, the handler waits for the process to end.
    pub fn run(mut self, core: Core) {
        let mut ended = None;
        loop {
            if ended.is_none() {
                core.board.bells[self.seat].wait();
            }
            let errand = core.executive.with(|executive| {
                if let Some(stepped) = ended {
                    executive.end_errand(self.id, stepped);
                }
                executive.next_errand(self.id, &mut self.body)
            });
            ended = errand.map(|errand| {
                let call = Call {
                    number: errand.id,
                    release: errand.arrival,
                    deadline: errand.finish_by,
                    wcet: errand.wcet,
                    payload: errand.payload(),
                };
                self.body.run(core, self.seat, &call)
            });
        }
    }
}
