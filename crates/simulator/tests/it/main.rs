//! Whole clusters of the shipping `core`: scripted schedules, and a fixed sample of seeds.

mod language;
mod runner;
mod scripts;
mod sweep;
mod watches;
