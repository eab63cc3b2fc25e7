#pragma once

enum wl_status_t { WL_CONNECTED = 3, WL_DISCONNECTED = 6 };

inline struct {
  wl_status_t state = WL_DISCONNECTED;
  wl_status_t begin(const char *, const char *) { return state = WL_CONNECTED; }
  wl_status_t status() { return state; }
} WiFi;
