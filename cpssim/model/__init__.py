"""The system, written once: its nodes, their messages, and what is drawn and recorded in a run.

A node owns its state and says what it does with a message. An engine only says when. The nodes'
methods run both as Python and compiled, so they keep to numbers and arrays, and allocate nothing.

For speed alone, a class may list some of its attributes for the engines. The events engine gives
those in `indexed` a form that Python indexes quickly. The compiled engine compiles those in `shape`
into its code where they are 0 or 1, so that a system does not pay for what it lacks.
"""
