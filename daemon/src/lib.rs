//! The executor behind rtschedd.
