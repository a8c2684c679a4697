//! Whole clusters of the shipping `core`: scripted schedules, and a fixed sample of seeds.

mod runner;
mod scripts;
mod sweep;
