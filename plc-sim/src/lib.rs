//! Modbus and S7 simulators with known signals and scripted faults.
