//! Big packets and overload.
