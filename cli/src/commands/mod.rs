//! The commands that a person runs, which print an answer and end.

pub mod check;
pub mod clear;
pub mod demo;
pub mod doctor;
pub mod group;
pub mod lig;
pub mod manual;
pub mod observe;
pub mod reload;
pub mod show;
pub mod top;
