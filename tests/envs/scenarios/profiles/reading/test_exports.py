"""Each service's layout, written here round a sun that peaks at local noon."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

from feedergym.envs.errors import InputError
from feedergym.envs.scenarios.profiles import Sun

LONGITUDE, ZONE_H = -105.2, -7
YEARS = (1995, 1988, 2004, 1990, 1990, 2001, 1999, 1996, 2005, 1981, 1994, 1980)
YEAR = pd.date_range("2023-01-01", periods=8760, freq="h")
DAYS = YEAR[57 * 24 : 61 * 24]  # Across the end of February, which YEARS takes from a leap year.


def sun(times, ahead_h=0.0):
    """Whole W/m² at these times plus so many hours. Each day has its own height."""
    times = times + pd.Timedelta(hours=ahead_h)
    height = np.maximum(np.cos((times.hour + times.minute / 60 - 12) / 12 * np.pi), 0)
    return np.round(height * (500 + 10 * times.day + times.month)).astype(int).tolist()


def typical(times):
    return [time.replace(year=YEARS[time.month - 1]) for time in times]


def lines(form, times, values):
    return "".join(form.format(t=t, v=v, end=t.hour + 1) + "\n" for t, v in zip(times, values, strict=True))


def nsrdb(zone_h, site_h=ZONE_H, times=DAYS):
    return (
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units,Version\n"
        f"NSRDB,1,40.5,{LONGITUDE},{zone_h},2168,{site_h},w/m2,v4\n"
        "Year,Month,Day,Hour,Minute,Clearsky GHI,GHI,DNI,,\n"
    ) + lines("{t.year},{t.month},{t.day},{t.hour},0,7,{v},3,,", times, sun(times, site_h - zone_h))


def pvwatts(new):
    rows = lines("{t.month},{t.day},{t.hour},5,7,{v}", DAYS, sun(DAYS, 0.5))
    headings = "Month,Day,Hour,Beam Irradiance (W/m2),DC Array Output (W),AC System Output (W)\n"
    if not new:
        top = "PVWatts: Hourly PV Performance Data,,,,,\nLat (deg N):,39.7,,,,\n,,,,,\n"
        return top + headings + rows + "Totals, , ,480,672,99999\n"
    text = "PVWatts Hourly PV Performance Data\nLatitude (DD),39.7\nMonthly Irradiance Loss (%),\n"
    text += ",Jan,0\n,Feb,0\n,June,0\n" + headings + rows
    return "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines())


PVGIS = f"Latitude (decimal degrees):\t40.5\nLongitude (decimal degrees):\t{LONGITUDE}\nElevation (m):\t25\n"
PVGIS_END = "\nT2m: air temperature (degree Celsius)\n\nPVGIS (c) 2001-2024\n"


def pvgis_hourly(headings, form):
    top = PVGIS + f"Radiation database:\tPVGIS-ERA5\n\n\nSlope: 30 deg. \ntime,{headings},T2m,Int\n"
    return top + lines("{t:%Y%m%d:%H%M}," + form + ",3.5,0.0", DAYS, sun(DAYS, ZONE_H)) + PVGIS_END


def pvgis_json():
    rows = zip(DAYS, sun(DAYS, ZONE_H), strict=True)
    hourly = [{"time": f"{t:%Y%m%d:%H%M}", "P": v, "G(i)": 1, "Int": 0} for t, v in rows]
    inputs = {"location": {"latitude": 40.5, "longitude": LONGITUDE}}
    return json.dumps({"inputs": inputs, "outputs": {"hourly": hourly}, "meta": {"inputs": {}}})


def pvgis_typical():
    months = "".join(f"{month},{year}\n" for month, year in enumerate(YEARS, 1))
    rows = lines("{t:%Y%m%d:%H%M},3.5,{v},1.0", typical(YEAR), sun(YEAR, ZONE_H))
    return PVGIS + "month,year\n" + months + "time(UTC),T2m,G(h),Gb(n)\n" + rows + PVGIS_END


def tmy3(times, notes=""):
    top = f'1,"FIELD",CO,{ZONE_H},40.5,{LONGITUDE},25{notes}\n'
    top += "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),GHI source\n"
    return top + lines("{t:%m/%d/%Y},{end:02}:00,9,{v},1", times, sun(pd.DatetimeIndex(times), 0.5))


def epw(source="TMYx", ahead_h=0.5, times=DAYS):
    top = f"LOCATION,Field,CO,USA,{source},1,40.5,{LONGITUDE},{ZONE_H},25\nDESIGN CONDITIONS,0\n"
    top += "COMMENTS\n" * 5 + "DATA PERIODS,1,1,Data,Sunday,1/1,12/31\n"
    form = "{t.year},{t.month},{t.day},{end},0,?9" + ",1" * 7 + ",{v}" + ",2" * 21
    return top + lines(form, typical(times), sun(times, ahead_h))


def solaranywhere(method, stamp_h):
    top = f'0,Field,NA,{ZONE_H},40.5,{LONGITUDE},25,"LatLon Resolution: 0.1 / Averaging Method: {method}"\n'
    top += "ObservationTime(LST),Global Horizontal Irradiance (GHI) W/m2,Clear Sky GHI,ObservationTime(GMT)\n"
    rows = zip(DAYS + pd.Timedelta(hours=stamp_h), sun(DAYS, 0.5), strict=True)
    form = "%m/%d/%Y %H:%M"
    return top + "".join(f"{t:{form}},{v},9,{t - pd.Timedelta(hours=ZONE_H):{form}}\n" for t, v in rows)


def ninja(local):
    times = pd.date_range("2023-03-10", periods=96, freq="h")  # Across Denver's clock change.
    table = pd.DataFrame({"time": times, "electricity": sun(times, ZONE_H), "temperature": 3.5})
    if local:
        table.insert(1, "local_time", times.tz_localize("UTC").tz_convert("America/Denver").tz_localize(None))
    top = "# Renewables.ninja Solar PV (Point API)\n# Units: time in UTC\n"
    top += f'# {{"params": {{"lat": "40.5", "lon": "{LONGITUDE}"}}}}\n'
    return top + table.to_csv(index=False, date_format="%Y-%m-%d %H:%M")


def solaranywhere_in_gmt():
    top, _, *rows = solaranywhere("End of Period", 1).splitlines()
    rows = [f"{gmt},{ghi}" for _, ghi, _, gmt in (row.split(",") for row in rows)]
    return "\n".join([top, "ObservationTime(GMT),Global Horizontal Irradiance (GHI) W/m2", *rows])


DOWNLOADS = {
    "SolarAnywhere in GMT": solaranywhere_in_gmt(),
    "PVWatts, without its notes": pvwatts(False).split("\n", 3)[3],
    "PVWatts, by the ends of hours": "PVWATTS: Hourly PV Performance Data\nMonth,Day,Hour,AC Power (W)\n"
    + lines("{t.month},{t.day},{end:02}:00,{v}", DAYS, sun(DAYS, 0.5)),
    "NSRDB": nsrdb(ZONE_H),
    "NSRDB in UTC": nsrdb(0),
    "NSRDB in UTC, half an hour off": nsrdb(0, 5.5),
    "PVWatts, old": pvwatts(False),
    "PVWatts, new": pvwatts(True),
    "PVGIS power": pvgis_hourly("P,G(i)", "{v},1.0"),
    "PVGIS irradiance": pvgis_hourly("G(i),H_sun", "{v},1.0"),
    "TMY3": tmy3(typical(DAYS)),
    "SolarAnywhere": solaranywhere("End of Period", 1),
    "SolarAnywhere, middle": solaranywhere("Middle of Period", 0.5),
    "Renewables.ninja": ninja(True),
    "Renewables.ninja in UTC": ninja(False),
}
ONLY_AS_DOWNLOADED = {
    "PVGIS components": pvgis_hourly("Gb(i),Gd(i),Gr(i)", "{v},1.0,-1.0"),
    "PVGIS JSON": pvgis_json(),
    "EPW": epw(),
    "EPW with 32 fields": epw().replace(",2,2,2\n", "\n"),
    "EPW with spare commas": epw().replace("\n", ",,\n").replace("Field", '"Field, West"'),
    "PVGIS EPW": epw("ECMWF/ERA", ZONE_H),
}


def check(series, count=96):
    """Every value stands at the local time at which the sun has it."""
    times = pd.date_range(series.first_time, periods=count, freq="h")
    assert series.interval_s == 3600 and not series.reading.doubts
    assert list(series.values) == sun(times, 0.5 * (series.stamps == "start"))


@pytest.mark.parametrize("name", DOWNLOADS | ONLY_AS_DOWNLOADED)
def test_a_download_needs_no_key(read, name):
    check(read((DOWNLOADS | ONLY_AS_DOWNLOADED)[name].replace("\n", "\r\n")))


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_that_was_saved_again_keeps_its_clock(read, name):
    check(read(("sep=;\nOur site\n" + DOWNLOADS[name].replace(",", ";")).encode("utf-16")))


@pytest.mark.parametrize("delimiter", ",;")
def test_a_typical_year_in_utc(read, delimiter):
    check(read(pvgis_typical().replace(",", delimiter)), 8760)


def test_pvgis_values_stand_at_their_stated_offset(read):
    csv = pvgis_typical().replace("month,year", "Irradiance Time Offset (h): 0.175\nmonth,year")
    assert read(csv).first_time == read(csv.replace(",", ";").replace(".", ",")).first_time
    assert read(csv).first_time == "2022-12-31T17:10:30"
    in_json = pvgis_json().replace('"longitude"', '"irradiance_time_offset": 0.175, "longitude"')
    in_epw = epw("unknown", ZONE_H).replace("COMMENTS\nD", "COMMENTS 2,Irradiance Time Offset (h):-0.825\nD")
    assert read(in_json).first_time == read(in_epw).first_time == "2023-02-26T17:10:30"


def test_timezone_overrides_the_longitude_but_moves_no_local_time(read):
    assert read(DOWNLOADS["PVGIS power"], timezone="America/Chicago").first_time == "2023-02-26T18:00:00"
    assert read(DOWNLOADS["TMY3"], timezone="UTC") == read(DOWNLOADS["TMY3"])


def test_a_leap_day_is_kept_or_stays_out(read):
    times = pd.date_range("2020-02-27", periods=120, freq="h")
    check(read(tmy3(times)), 120)
    check(read(nsrdb(ZONE_H, times=times[times.day != 29])))


def test_an_epw_with_quarter_hours_and_a_missing_value(read):
    times = pd.date_range("2023-06-01", periods=96, freq="15min")
    expected = sun(times, 0.125)
    series = read(epw(ahead_h=0.125, times=times).replace(",1,0,2,", ",1,9999,2,", 1))
    assert (series.interval_s, list(series.values)) == (900, expected)
    with pytest.raises(InputError, match="no valid EPW"):
        read(epw().replace("1988,2,27,3,", "1988,2,x,3,"))


def test_another_column_by_heading_or_by_its_place_in_the_file(read):
    assert read(DOWNLOADS["NSRDB"], column="dni").values == read(DOWNLOADS["NSRDB"], column=8).values
    assert set(read(DOWNLOADS["NSRDB"], column=8).values) == {3}
    assert set(read(DOWNLOADS["PVGIS power"], column=4).values) == {3.5}


def test_a_real_typical_year_centres_on_solar_noon():
    path = Path(pvlib.__file__).parent / "data/723170TYA.CSV"
    series = Sun(source="file", file=path).embedded(Path())
    assert (len(series.values), series.first_time, series.stamps) == (8760, "2023-01-01T00:00:00", "start")
    centre_h = np.average(np.arange(8760) % 24 + 0.5, weights=series.values)
    assert centre_h == pytest.approx(12 + (79.95 - 75) / 15, abs=0.05)
