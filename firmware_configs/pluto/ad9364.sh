#!/bin/sh
# Run on the Pluto. Makes its firmware drive the transceiver as an AD9364: see ../README.md.
set -e
fw_setenv attr_name compatible
fw_setenv attr_val ad9364
fw_setenv compatible ad9364
fw_setenv mode 1r1t
reboot
