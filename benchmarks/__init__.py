"""Timings and statistical checks. This file keeps an installed `benchmarks` from taking the name."""
