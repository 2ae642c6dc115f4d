"""From a record to laser-free streams: clocks, flexing arms, edges and gaps."""
