//! One budget for each worker's heads, fields and receipts, so that limits that hold for one
//! request cannot add up without bound.

use std::rc::Rc;

use crate::Problem;
use crate::api::Context;
use crate::api::ProblemKind;

/// This much of each charge is free, so that ordinary requests are served however greedy others
/// are. The limit on connections bounds the sum.
const ALLOWANCE: usize = 8 << 10;

/// A share of the budget, returned when it is dropped.
pub(crate) struct Charge {
    context: Rc<Context>,
    bytes: usize,
}

impl Charge {
    pub(crate) fn new(context: &Rc<Context>) -> Self {
        Self {
            context: Rc::clone(context),
            bytes: 0,
        }
    }

    /// Changes the share to cover `bytes` in all.
    pub(crate) fn set(&mut self, bytes: usize) -> Result<(), Problem> {
        let growth = bytes.saturating_sub(ALLOWANCE).saturating_sub(self.bytes);
        let (io, budget) = (&self.context.io, self.context.settings().memory_budget);
        let exceeded = match growth {
            0 => None,
            _ if io.counters.budget_in_use.get() as usize + growth > budget => {
                Some((format!("the {budget} bytes set by"), "memory_budget"))
            }
            _ if growth > io.memory.requests.free() => {
                Some(("their share of".to_owned(), "memory_limit"))
            }
            _ => None,
        };
        if let Some((amount, setting)) = exceeded {
            let setting = self.context.setting(setting);
            let detail =
                format!("the requests in progress need more memory than {amount} {setting}");
            return Err(Problem::of(ProblemKind::MemoryExhausted, detail));
        }
        self.force(bytes);
        Ok(())
    }

    /// As `set`, for memory that is in use whether or not the budget has room.
    pub(crate) fn force(&mut self, bytes: usize) {
        let (io, bytes) = (&self.context.io, bytes.saturating_sub(ALLOWANCE));
        io.counters.budget_in_use.sub(self.bytes);
        io.counters.budget_in_use.add(bytes);
        io.memory
            .requests
            .settle(std::mem::replace(&mut self.bytes, bytes), bytes);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.force(0);
    }
}
