//! The kernel's budget: what all real-time work but the jobs' has taken, over a sliding window.

use std::collections::VecDeque;

use crate::plan::{Time, WINDOW};

pub const SLOT: Time = WINDOW / 16;

#[derive(Clone, Debug)]
pub struct Ledger {
    /// What is left of the allowance.
    pub left: Time,
    /// Each charge, and when it comes back: once no window that has it can reach the present.
    charges: VecDeque<(Time, Time)>,
}

impl Ledger {
    pub fn new(allowance: Time) -> Self {
        Self { left: allowance, charges: VecDeque::new() }
    }

    /// For work that ends `now`.
    pub fn charge(&mut self, now: Time, length: Time) {
        let back_at = (now + SLOT - 1) / SLOT * SLOT + WINDOW;
        match self.charges.back_mut() {
            Some((at, sum)) if *at == back_at => *sum += length,
            _ => self.charges.push_back((back_at, length)),
        }
        self.left -= length;
    }

    pub fn advance(&mut self, now: Time) {
        while let Some(&(_, length)) = self.charges.front().filter(|&&(at, _)| at <= now) {
            self.left += length;
            self.charges.pop_front();
        }
    }

    /// When so much will be left, if nothing more is charged.
    pub fn has_at(&self, wanted: Time) -> Option<Time> {
        let mut left = self.left;
        let is_enough = |&&(_, length): &&(Time, Time)| {
            left += length;
            left >= wanted
        };
        self.charges.iter().find(is_enough).map(|&(at, _)| at)
    }
}
